"""The plan says which methods to try. It is made of pure functions of a problem's sizes, and sees no tensor."""
