#!/bin/sh
# Usage: check_package.sh PYTHON. Installs pfk from a wheel, an sdist and the last commit, with
# no extras, and runs both demo jobs from each, outside the checkout.
set -eu
root=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$1" -m build --quiet --outdir "$work/dist" .
"$1" -m venv "$work/env"
cd "$work"
export XDG_CACHE_HOME="$work/cache"
for source in dist/*.whl dist/*.tar.gz "git+file://$root"; do
    echo "Checking $source"
    env/bin/pip install --quiet "$source"
    env/bin/pfk --version
    ls env/lib/*/site-packages/pfk/py.typed
    sh "$root/tools/demo.sh" env/bin/pfk out
    env/bin/pip uninstall --quiet --yes pfk
    rm -r out
done
