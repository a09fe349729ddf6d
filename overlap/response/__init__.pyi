from .depletion import deplete as deplete
from .inverse import infer_availability as infer_availability
from .inverse import intake_threshold as intake_threshold
from .preference import chesson_index as chesson_index
from .preference import preference as preference
from .preference import switching as switching
