#!/bin/sh
# Usage: check_package.sh PYTHON SOURCE... Installs pfk with no extras from each SOURCE (wheel,
# sdist, or git for the last commit), and runs both demo jobs from it, outside the checkout.
set -eu
root=$(pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"$1" -m build --quiet --outdir "$work/dist" .
"$1" -m venv "$work/env"
shift
cd "$work"
export XDG_CACHE_HOME="$work/cache"
for kind in "$@"; do
    case $kind in
        wheel) source=$(ls dist/*.whl) ;;
        sdist) source=$(ls dist/*.tar.gz) ;;
        git) source="git+file://$root" ;;
        *) echo "A source is wheel, sdist or git; got $kind." >&2; exit 2 ;;
    esac
    echo "Checking $source"
    env/bin/pip install --quiet "$source"
    env/bin/pfk --version
    ls env/lib/*/site-packages/pfk/py.typed
    sh "$root/tools/demo.sh" env/bin/pfk out
    env/bin/pip uninstall --quiet --yes pfk
    rm -r out
done
