from pumpmesh.cli import main

main()
