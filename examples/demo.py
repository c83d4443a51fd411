"""How long do transplant patients stay in chronic graft-versus-host disease?"""

import polars as pl

import polars_ms

stays = polars_ms.datasets.bmt()
waits = polars_ms.ms(stays).waiting_time_cdf("cGVHD", by="disease", times=[100, 365, 730])

print("The chance of relapse or death within `time` days of the onset of cGVHD, by disease group:")
with pl.Config(float_precision=3, tbl_cols=-1, tbl_hide_column_data_types=True):
    print(waits.drop("state").with_columns(pl.col("time").cast(pl.Int64)))
