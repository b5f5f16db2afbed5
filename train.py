"""The same as `tensorvine train`."""

import sys

from tensorvine.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
