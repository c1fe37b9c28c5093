from fwerapprox.cli import main

main()
