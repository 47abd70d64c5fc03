"""The last stage: how far the images can be trusted."""
