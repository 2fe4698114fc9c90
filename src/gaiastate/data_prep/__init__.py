"""Light curves in, detection flags per magnitude bin out."""

__all__: list[str] = []
