"""The colours of all figures and reports."""

# Mostly Okabe and Ito's, so that readers with colour blindness can tell them apart.
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#777777",
    "#882255",
)
