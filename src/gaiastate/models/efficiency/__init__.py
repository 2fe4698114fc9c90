"""The probit Ornstein-Uhlenbeck process of each magnitude bin."""

__all__: list[str] = []
