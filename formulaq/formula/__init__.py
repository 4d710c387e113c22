"""Text and a frame in, arrays out. This is the only layer that imports patsy."""

from formulaq.formula.data import frames
from formulaq.formula.design.base import Design, MemoryDesign, in_memory
from formulaq.formula.design.margins import margins
from formulaq.formula.design.matrix import ModelMatrix
from formulaq.formula.design.opening import array_design, first_effect, open_design, table_for_new
from formulaq.formula.design.spec import DesignSpec
from formulaq.formula.variables.captured import caller_namespace
