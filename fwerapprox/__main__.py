from fwerapprox.cli import script

script()
