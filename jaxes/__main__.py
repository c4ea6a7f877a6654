from jaxes.cli.app import main

main()
