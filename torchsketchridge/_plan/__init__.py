"""Which methods to try, as pure functions of a problem's sizes. Nothing here sees a tensor."""
