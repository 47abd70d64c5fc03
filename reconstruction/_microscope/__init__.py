"""The second stage: find the microscope's faults in the samples, and correct them."""
