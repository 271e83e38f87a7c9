from ecotone.cli import main

main()
