"""The steps of `joint` on an image of any number of channels."""
