# Write the real datasets that come from R packages.
#
#     Rscript datasets/make_companions.R
#
# Run it from the repository's root. It needs dlnm (conda-forge's r-dlnm), mlmRev, modeldata,
# survey and survival (Debian's r-cran-*), and stops if a package's licence has changed.

from_package <- function(name, package, licence) {
  stopifnot(packageDescription(package)$License == licence)
  found <- new.env()
  data(list = name, package = package, envir = found)
  as.data.frame(found[[name]])
}

write_data <- function(frame, name) {
  path <- file.path("semivary", "datasets", "data", paste0(name, ".csv"))
  write.csv(frame, path, row.names = FALSE, quote = FALSE, na = "")
}

# The name of the one 0/1 column that is set in each row.
which_of <- function(frame, columns) {
  stopifnot(rowSums(frame[columns]) == 1)
  columns[max.col(frame[columns])]
}

days <- from_package("chicagoNMMAPS", "dlnm", "GPL (>= 2)")
write_data(with(days, data.frame(
  date, day = time, deaths = death, cardiovascular = cvd, respiratory = resp,
  temperature = round(temp, 3), dew_point = round(dptp, 3), humidity = round(rhum, 3),
  pm10 = round(pm10, 3), ozone = round(o3, 3)
)), "chicago")

pupils <- from_package("Hsb82", "mlmRev", "GPL (>= 2)")
write_data(with(pupils, data.frame(
  school, score = mAch, ses = round(ses, 3), minority = as.integer(minrty == "Yes"),
  female = as.integer(sx == "Female"), catholic = as.integer(sector == "Catholic"),
  school_ses = round(meanses, 3)
)), "schools")

cars <- from_package("car_prices", "modeldata", "MIT + file LICENSE")
write_data(with(cars, data.frame(
  price = Price, mileage = Mileage, cylinders = Cylinder, doors = Doors, cruise = Cruise,
  sound = Sound, leather = Leather,
  make = which_of(cars, c("Buick", "Cadillac", "Chevy", "Pontiac", "Saab", "Saturn")),
  body = which_of(cars, c("convertible", "coupe", "hatchback", "sedan", "wagon"))
)), "car_prices")

stopifnot(packageDescription("survey")$License == "GPL-2 | GPL-3")
data(api, package = "survey")
write_data(with(apistrat, data.frame(
  score = api00, meals, english_learners = ell, mobility, enrolled = enroll, type = stype,
  weight = round(pw, 2), schools_of_type = fpc
)), "school_survey")

stopifnot(packageDescription("survival")$License == "LGPL (>= 2)")
patients <- survival::colon
recurrence <- patients[patients$etype == 1, ]
death <- patients[patients$etype == 2, ]
stopifnot(recurrence$id == death$id)
write_data(with(recurrence, data.frame(
  patient = id, arm = c("control", "levamisole", "levamisole_5fu")[rx], male = sex, age,
  obstructed = obstruct, many_nodes = node4, poor_grade = as.integer(differ == 3),
  days = time, recurred = status, days_alive = death$time, died = death$status
)), "colon")
