#!/bin/sh
# Sizes the resistors of amplifier.cir for the least power, with ngspice. After a kill, run it again.
# Further arguments go to jaxes.
netlist=$(dirname "$0")/amplifier.cir
exec jaxes minimize --command 'ngspice -b amplifier.cir' --template "$netlist" \
    --param top=1e4:1e6:log --param bottom=1e3:3e5:log --param collector=200:2e4:log --param emitter=10:2e3:log \
    --value power --constraint 'gain >= 20' --constraint 'bandwidth >= 5e5' --constraint '4 <= bias <= 6' \
    --workers 2 --timeout 60 --max-evals 200 --checkpoint amplifier.checkpoint "$@"
