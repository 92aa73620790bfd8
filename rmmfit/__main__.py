from rmmfit.cli import main

main()
