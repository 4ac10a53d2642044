"""Whether torch.compile is tracing the code that asks. Depends on torch alone."""

import torch

# torch has had this function since 2.3. Before that, it leaves our autograd functions uncompiled anyway.
is_compiling = getattr(torch.compiler, "is_compiling", lambda: False)
