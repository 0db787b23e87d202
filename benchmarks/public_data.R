# Writes public survival data sets from R's packages as CSV files, with the columns time, event and
# perhaps center, entry and id. Rows with missing values are left out. A package that is not
# installed is skipped; Debian has each as r-cran-NAME. Usage: Rscript public_data.R FOLDER
folder <- commandArgs(TRUE)[1]

export <- function(package, name, time, event, covariates, ..., rows = TRUE, as = name) {
  if (!requireNamespace(package, quietly = TRUE)) return(invisible())
  if (package == "survival") {
    data <- getExportedValue(package, name)
  } else {
    place <- new.env()
    data(list = name, package = package, envir = place)
    data <- as.data.frame(place[[name]])
  }
  data <- data[eval(substitute(rows), data), ]
  roles <- eval(substitute(list(time = time, event = as.integer(event), ...)), data)
  terms <- lapply(strsplit(covariates, " ")[[1]], function(term) {
    column <- data[[sub("[*]", "", term)]]
    if (grepl("[*]", term)) ifelse(is.na(column), NA, paste("level", column)) else column
  })
  names(terms) <- sub("[*]", "", strsplit(covariates, " ")[[1]])
  table <- na.omit(data.frame(roles, terms))
  if (!is.null(table$entry)) table <- table[table$entry < table$time, ]
  write.csv(table, file.path(folder, sprintf("%s-%s.csv", package, as)), row.names = FALSE)
}

# A star marks a number that is a code.
export("survival", "aml", time, status, "x")
export("survival", "bladder2", stop, event, "rx number size", entry = start, id = id)
export("survival", "cgd", tstop, status, "treat sex age inherit steroids propylac", entry = tstart, id = id, center = hos.cat)
export("survival", "colon", time, status, "rx sex age obstruct perfor adhere nodes differ* extent* surg", rows = etype == 2)
export("survival", "colon", time, status, "rx sex age obstruct perfor node4 differ* extent*", rows = etype == 1, as = "colon-recurrence")
export("survival", "flchain", futime, death, "age sex kappa lambda creatinine mgus")
export("survival", "gbsg", rfstime, status, "age meno size grade* nodes pgr er hormon")
export("survival", "heart", stop, event, "age year surgery transplant*", entry = start)
export("survival", "kidney", time, status, "age sex disease", id = id)
export("survival", "lung", time, status == 2, "age sex ph.ecog* ph.karno pat.karno wt.loss")
export("survival", "lung", time, status == 2, "age sex ph.ecog", center = inst, as = "lung-stratified")
export("survival", "mgus", futime, death, "age sex alb creat hgb mspike")
export("survival", "mgus2", futime, death, "age sex hgb creat mspike")
export("survival", "mgus2", ptime, pstat, "age sex hgb creat mspike", as = "mgus2-progression")
export("survival", "myeloid", futime, death, "trt sex")
export("survival", "nafld1", futime, status, "age male bmi")
export("survival", "nwtco", edrel, rel, "instit histol stage* age", center = study)
export("survival", "ovarian", futime, fustat, "age resid.ds rx ecog.ps")
export("survival", "pbc", time, status == 2, "trt age sex ascites hepato spiders edema* bili albumin protime stage*")
export("survival", "rats", time, status, "rx sex", id = litter)
export("survival", "retinopathy", futime, status, "laser eye age type trt risk", id = id)
export("survival", "rotterdam", dtime, death, "age meno size grade nodes pgr er hormon chemo")
export("survival", "rotterdam", rtime, recur, "age size grade nodes", as = "rotterdam-recurrence")
export("survival", "stanford2", time, status, "age t5")
export("survival", "transplant", futime, event == "ltx", "age sex abo year")
export("survival", "udca1", futime, status, "trt stage bili riskscore")
export("survival", "veteran", time, status, "trt celltype karno diagtime age prior")
export("KMsurv", "alloauto", time, delta, "type")
export("KMsurv", "bfeed", duration, delta, "race* poverty smoke alcohol agemth yschool pc3mth")
export("KMsurv", "bmt", t2, d3, "group* z1 z2 z3 z4 z5 z6 z8 z9*")
export("KMsurv", "bnct", time, death, "trt*")
export("KMsurv", "btrial", time, death, "im")
export("KMsurv", "burn", T3, D3, "Z1 Z2 Z3 Z4 Z5 Z6 Z7 Z8 Z9 Z10 Z11*")
export("KMsurv", "channing", age, death, "gender", entry = ageentry)
export("KMsurv", "hodg", time, delta, "gtype dtype score wtime")
export("KMsurv", "kidney", time, delta, "type")
export("KMsurv", "kidtran", time, delta, "gender race age")
export("KMsurv", "larynx", time, delta, "stage* age diagyr")
export("KMsurv", "pneumon", chldage, hospital, "mthage urban alcohol* smoke* region* poverty bweight race* nsibs")
export("KMsurv", "std", time, rinfct, "race marital age yschool iinfct* npartner os12m abdpain condom* vagina")
export("KMsurv", "tongue", time, delta, "type")
export("MASS", "Aids2", death - diag, status == "D", "state sex T.categ age")
export("MASS", "gehan", time, cens, "treat")
export("MASS", "leuk", time, time > 0, "wbc ag")
export("MASS", "Melanoma", time, status == 1, "sex age year thickness ulcer")
export("pec", "cost", time, status, "age sex hypTen ihd prevStroke othDisease alcohol diabetes smoke atrialFib hemor strokeScore cholest")
export("pec", "Pbc3", days, status == 2, "tment sex age stage* gibleed crea alb bili", center = unit)
export("riskRegression", "Paquid", time, status == 1, "DSST MMSE")
export("timereg", "bmt", time, cause == 1, "platelet age tcell")
export("timereg", "csl", rt, dc, "prot sex age treat", entry = lt)
export("timereg", "TRACE", time, status == 9, "wmi chf age sex diabetes vf")
