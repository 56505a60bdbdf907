"""One module for each command or group. They import lazily, so that `--help` stays quick."""
