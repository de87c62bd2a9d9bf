# Under $PALMRUN_DATA: Donoho and Stodden's tensor, 32x32x256
name: swimmer
