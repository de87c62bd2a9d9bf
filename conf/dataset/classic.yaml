# Under $PALMRUN_DATA: sparse word counts, 7094x41681
name: classic
