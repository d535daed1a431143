from ._files import Recording as Recording
from ._files import read as read

__version__: str
