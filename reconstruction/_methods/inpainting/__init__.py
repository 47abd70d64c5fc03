"""Fill in one sparsely sampled image with any number of channels."""
