from hotfield.proxy.cli.main import main

from . import install

install()
main()
