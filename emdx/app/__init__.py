"""`emdx app`: the whole analysis in a browser. It calls only emdx's public names, and none of its own are public."""
