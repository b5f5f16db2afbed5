"""A neural span CRF that scores only the cells that its boundary tags leave open."""
