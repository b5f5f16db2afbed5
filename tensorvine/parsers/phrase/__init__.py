"""What the phrase models share: the policies that mask their charts."""
