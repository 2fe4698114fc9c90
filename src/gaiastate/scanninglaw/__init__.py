"""The interface of the `scanninglaw` package, answered by gaiastate with no download.

In a script written for that package, put `gaiastate.` before `scanninglaw` in the imports.
"""
