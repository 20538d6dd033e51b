"""Images and volumes. Each function validates, broadcasts and calls an operator."""
