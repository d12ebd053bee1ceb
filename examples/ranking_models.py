"""Rank specifications of the five-equation model, and see what ignoring selection does."""

import smbayes as smb

banks = smb.datasets.simulate_five_equations(n=2000, seed=1)
true = banks.attrs["formula"]
models = {
    "true": smb.system(true, banks),
    "no selection": smb.system(true, banks, cov="independent"),
    "without x3": smb.system(true.replace("+ x3 ", ""), banks),
    "z1 in approve": smb.system(true.replace("+ z2", "+ z2 + z1"), banks),
}
fits = {name: model.fit(seed=1) for name, model in models.items()}
print(smb.compare(fits).summary())

print("\nThe effect of an approved dollar on lending:")
print(f"  in truth      {banks.attrs['truth']['approved.approve']:.3f}")
for name in ("true", "no selection"):
    low, high = fits[name].conf_int().loc["approved.approve"]
    print(f"  {name:<13} {fits[name].params['approved.approve']:.3f}  [{low:.3f}, {high:.3f}]")
