# Under $PALMRUN_DATA: the ORL faces, 4096x400
name: orl
