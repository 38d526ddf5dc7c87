"""What agents can call, who may call it, and the files it works on."""
