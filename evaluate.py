"""The same as `tensorvine evaluate`."""

import sys

from tensorvine.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
