"""Methods that split an objective in two."""

from jaxopt_lite.methods.splitting import admm  # noqa: F401

__all__: list[str] = []
