from edge.commands.main import main

main()
