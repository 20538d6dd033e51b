"""Images and volumes. Each function validates, broadcasts and calls the `sample` operator."""
