"""The definitions of the images. All are linear in the frames up to a last, pointwise step."""
