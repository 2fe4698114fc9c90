"""How the models are fitted: the sampler, the paper's baseline, the attitude and the catalogue."""

__all__: list[str] = []
