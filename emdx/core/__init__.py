"""Small helpers that every layer may use. The modules beside this folder hold public names."""
