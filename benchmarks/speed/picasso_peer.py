"""Localises a TIFF stack with Picasso once for each line of input, and prints time and positions.

Picasso needs an older pandas than this project, so this script runs in its environment.
"""

import json
import sys
import time

from picasso import io, localize

CAMERA = {"Baseline": 100, "Sensitivity": 1, "Gain": 1, "Qe": 1, "Pixelsize": 100}

movie, _ = io.load_movie(sys.argv[1])
for line in sys.stdin:
    method, box, gradient = json.loads(line)
    start = time.process_time()
    spots, _ = localize.identify(movie, gradient, box, threaded=False)
    options = {"box": box, "fitting_method": method, "multiprocess": False}
    table, _ = localize.fit(movie, camera_info=CAMERA, identifications=spots, **options)
    seconds = time.process_time() - start
    print("result", json.dumps([seconds, table[["frame", "y", "x"]].to_numpy(float).tolist()]))
    sys.stdout.flush()
