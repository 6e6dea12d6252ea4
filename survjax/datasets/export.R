# Writes the CSV files in this folder from R's survival package: Rscript export.R
library(survival)
sets <- list(veteran = veteran, pbc = pbc, pbcseq = pbcseq, mgus2 = mgus2, jasa = jasa, lung = lung,
             rotterdam = rotterdam, gbsg = gbsg, rats = rats, colon = colon, cgd = cgd)
for (name in names(sets)) write.csv(sets[[name]], paste0(name, ".csv"), row.names = FALSE, na = "")

# The US rates are daily hazards in an array. They are written as deaths for each year at risk, one a row.
rates <- expand.grid(dimnames(survexp.us), stringsAsFactors = FALSE)
rates$rate <- signif(365.25 * as.vector(survexp.us), 7)
write.csv(rates, "survexp.us.csv", row.names = FALSE, quote = FALSE)
