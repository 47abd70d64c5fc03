"""The probe's defocus and aberrations, and the detector's rotation with them."""
