"""Accepts the settings that scripts make, such as `config["data_dir"]`. Nothing here needs them."""

config: dict[str, object] = {}
