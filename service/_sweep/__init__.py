"""How sparse can a scan be? Subsample a full one in many ways, and score what is recovered."""
