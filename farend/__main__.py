from farend.cli import main

main()
