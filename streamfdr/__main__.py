from streamfdr.cli import main

main(prog_name="streamfdr")
