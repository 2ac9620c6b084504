extends: transformer-tiny
preset: parcae-tiny
