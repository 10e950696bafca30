"""The estimators that choose alpha follow scikit-learn's metadata routing."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import sklearn
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import GroupKFold
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ._fixed import Ridge, RidgeClassifier


@dataclass(frozen=True)
class Metadata:
    """`Metadata` is what `fit` is to pass on to the splitter and the scorer."""

    for_splitter: dict[str, Any] = field(default_factory=dict)
    for_scorer: dict[str, Any] = field(default_factory=dict)  # beside the weights
    weighs_scorer: bool | None = None  # None if nothing was requested either way

    @property
    def groups(self) -> Any:
        return self.for_splitter.get("groups")


def _is_routing() -> bool:
    return bool(sklearn.get_config()["enable_metadata_routing"])


def router(estimator: Any) -> MetadataRouter:
    """Return the router from an estimator's `fit` to its scorer and its splitter."""
    scorer = check_scoring((RidgeClassifier if is_classifier(estimator) else Ridge)(), estimator.scoring)
    if estimator.scoring is None and _is_routing():
        scorer = check_scoring(None, "accuracy" if is_classifier(estimator) else "r2")
        scorer.set_score_request(sample_weight=True)
    routes = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    routes.add(scorer=scorer, method_mapping=MethodMapping().add(caller="fit", callee="score"))
    # Without a splitter the estimator keeps groups whole by itself, so it asks for them as a group splitter does.
    splitter = GroupKFold() if isinstance(estimator.cv, str | Integral | None) else estimator.cv
    return routes.add(splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split"))


def route(estimator: Any, sample_weight: Any, params: dict[str, Any]) -> Metadata:
    """Sort `fit`'s metadata by who is to get it. `groups` needs no routing unless a splitter is there to request it."""
    params = {name: value for name, value in params.items() if value is not None}
    is_direct = not _is_routing() or not hasattr(estimator.cv, "get_n_splits")
    direct = {"groups": params.pop("groups")} if is_direct and "groups" in params else {}
    if not _is_routing():
        if params:
            raise ValueError(f"fit got {list(params)}, which needs sklearn.set_config(enable_metadata_routing=True).")
        return Metadata(direct)
    if sample_weight is not None:
        params["sample_weight"] = sample_weight
    if not params:
        return Metadata(direct)
    routed = process_routing(estimator, "fit", **params)
    for_scorer = dict(routed.scorer.score)
    is_weighed = for_scorer.pop("sample_weight", None) is not None
    return Metadata(direct | dict(routed.splitter.split), for_scorer, None if sample_weight is None else is_weighed)
