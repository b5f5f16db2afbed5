from tensorvine.cli import main

main()
