# Writes the CSV files in this folder from R's survival package: Rscript export.R
library(survival)
sets <- list(veteran = veteran, pbc = pbc, pbcseq = pbcseq, mgus2 = mgus2, jasa = jasa, lung = lung,
             rotterdam = rotterdam, gbsg = gbsg, rats = rats, colon = colon, cgd = cgd)
for (name in names(sets)) write.csv(sets[[name]], paste0(name, ".csv"), row.names = FALSE, na = "")
