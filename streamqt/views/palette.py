"""Colours shared by every view: Okabe and Ito's set, which colour-blind readers can tell apart."""

BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
PINK = "#CC79A7"
GREY = "#7A828C"
