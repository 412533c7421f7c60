#!/bin/sh
# Prints 1 / (x y) to seven digits, and crashes where x is above the third argument.
# The file $SOLVER_LOG gets a line for each run. Beside it, .down makes every run fail, and .hold makes
# runs wait once there have been as many as it says.
echo "$1 $2" >> "${SOLVER_LOG:-/dev/null}"
if [ -e "${SOLVER_LOG:-/nowhere}.down" ]; then
    echo "no licence" >&2
    exit 9
fi
while [ -e "$SOLVER_LOG.hold" ] && [ $(wc -l < "$SOLVER_LOG") -ge $(cat "$SOLVER_LOG.hold") ]; do
    sleep 0.1
done
LC_ALL=C exec awk -v x="$1" -v y="$2" -v edge="${3:-1000}" 'BEGIN {
    if (x + 0 > edge + 0) { print "mesh is distorted"; exit 3 }
    printf "%.6e\n", 1 / (x * y)
}'
