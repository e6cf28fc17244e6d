"""Ready models. Each file names its own in `__all__`."""

from pfk.models import autoregressive, latent
from pfk.models.autoregressive import *  # noqa: F403
from pfk.models.latent import *  # noqa: F403
from pfk.models.markov import hidden_markov
from pfk.models.polymer import bernoulli_environment, directed_polymer
from pfk.models.structural import structural

__all__ = ["bernoulli_environment", "directed_polymer", "hidden_markov", "structural"]
__all__ += autoregressive.__all__
__all__ += latent.__all__
