"""The worker process: the only writer of the store. It journals frames and makes images."""
