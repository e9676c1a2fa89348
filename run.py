"""Run the app from a checkout: `python run.py algo=fs_pdhg data=ncat`."""

from ctgrad.app.start import main

if __name__ == "__main__":
    main()
