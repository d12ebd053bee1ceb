"""Do Catholic high schools raise test scores and graduation? (Altonji, Elder and Taber 2005)."""

import smbayes as smb

controls = "female + asian + hispan + black + motheduc + fatheduc + lfaminc"
school = f"cathhs ~ parcath + {controls}"  # a Catholic parent is the instrument

# Scores follow one equation in each kind of school, and pupils choose between them.
scores = smb.system(
    {
        "school": school,
        "public": f"math12 ~ {controls} if cathhs == 0",
        "catholic": f"math12 ~ {controls} if cathhs == 1",
    },
    smb.datasets.load_catholic(),
).fit(seed=1)
for kind in ("ate", "att", "late"):
    print(scores.treatment_effect("cathhs", "math12", kind).summary(), end="\n\n")

# Graduation is binary, and the school is a regressor with a correlated error.
pupils = smb.datasets.load_catholic(graduation=True)
graduation = smb.system(f"{school} | hsgrad ~ cathhs + {controls}", pupils).fit(seed=1)
print(graduation.treatment_effect("cathhs").summary())
print(scores.treatment_effect("cathhs", "math12", "mte").summary_frame().iloc[::3].round(2))
