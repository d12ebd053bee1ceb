"""Binary and ordered outcomes whose latent error is logistic."""

import math

from smbayes._outcomes.binary import Probit
from smbayes._outcomes.links import Logistic
from smbayes._outcomes.ordered import OrderedProbit

LOGISTIC, LOGISTIC_SD = Logistic(), math.pi / math.sqrt(3)


class Logit(Probit):
    """``y = 1`` if ``y* > 0``, so that the index is the log of the odds."""

    name, title, noun = "logit", "Logit", "logit"
    link, spread, ratio = LOGISTIC, LOGISTIC_SD, "odds ratio"


class OrderedLogit(OrderedProbit):
    """The model of proportional odds (McCullagh 1980)."""

    name, title, noun = "ologit", "Ordered Logit", "ordered logit"
    link, spread, ratio = LOGISTIC, LOGISTIC_SD, "odds ratio"
